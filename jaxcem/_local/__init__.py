"""Local methods: L-BFGS, SQP and Gauss–Newton, and the polish and basin hopping made of them."""
