"""The INI file that drives every command."""

from lyapx.files.config.loading import load_config, parse_config
from lyapx.files.config.schema import STAGES, Config

__all__ = ["STAGES", "Config", "load_config", "parse_config"]
