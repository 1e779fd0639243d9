"""The maximum of the likelihood of the warps and the Gaussian process."""
