"""One file for each provider's API, and the parts that two of them share."""
