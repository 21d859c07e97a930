"""`--slots auto`. Data flows from `samples` through `fit` and `failures` to the `governor`."""
