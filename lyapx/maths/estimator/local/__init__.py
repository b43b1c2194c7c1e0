"""The Fisher matrix from local weights, which needs no matrix product for each pair."""
