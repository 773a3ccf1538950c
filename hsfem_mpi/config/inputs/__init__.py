"""The tables that describe the random inputs, and the samples that are drawn of them."""
