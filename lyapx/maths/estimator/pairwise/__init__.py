"""The Fisher matrix contracted pair by pair, as in the paper's section IV."""
