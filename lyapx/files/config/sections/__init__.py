"""The keys of the config, one frozen dataclass for each section."""
