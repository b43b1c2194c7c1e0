"""Ranks, locks, progress, provenance and freshness: how a run is kept in order."""
