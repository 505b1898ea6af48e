"""Probabilities, expectations and quantiles. A sample in the event is called a failure.

Imports point down this list: `entry`, `gradients`, `diagnostics`, `estimators`, `proposals`,
`modes`, and then the loose files, which state the problem and hold its results.
"""
