"""The methods: importance sampling, subset simulation, and the default that has both."""
