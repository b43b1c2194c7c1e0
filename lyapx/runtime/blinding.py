"""Whether a run may correlate its deltas, and the secret with which it blinds the result."""

import logging
from dataclasses import dataclass
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config import Config
from lyapx.files.models import default_flux_power, preset_flux_power
from lyapx.maths.blinding import Secret, is_shifted, shifted, tags_of_deltas
from lyapx.maths.measurement import Measurement

log = logging.getLogger("lyapx")

# Results record a checksum of the seed file. A short seed could be found from it, by trying them all.
MIN_SEED_LENGTH, MIN_DIFFERENT_CHARACTERS = 32, 8
_MAKE_A_SEED = 'python -c "import secrets; print(secrets.token_hex(16))" > FILE'


@dataclass(frozen=True)
class Blinding:
    """What a run does to its measurement before px.h5 is written.

    Attributes:
        tag: The blinding tag of the result.
        secret: None if nothing is shifted.
    """

    tag: str
    secret: Secret | None

    @classmethod
    def of(cls, config: Config, deltas_tag: str) -> "Blinding":
        """Raises if deltas with this tag would be revealed. They may have been read under another config."""
        from lyapx.files.deltas.labels import RELEASED  # Opening a result should not wait for the readers.

        if not tags_of_deltas(deltas_tag) <= set(RELEASED) and not config.may_read_blinded:
            raise LyapxError(
                f"the deltas have the blinding tag {deltas_tag}, and their pairs would reveal the BAO "
                "position. Set blinding.seed_file, or input.allow_blinded = yes if you may unblind them"
            )
        secret = read_secret(config)
        if secret is None or config.measures_only_p1d:
            return cls(deltas_tag, None)
        return cls(secret.tag(deltas_tag), secret)

    def applied_to(self, measurement: Measurement) -> Measurement:
        """The measurement with the shift. No key of [model] enters, so none can weaken it."""
        if self.secret is None:
            return measurement
        name = self.secret.template
        template = default_flux_power() if name == "default" else preset_flux_power(name).fiducial
        log.info(
            "correlate: the scales carry a secret shift (%s). No collaboration has approved this scheme. "
            "spectra/ and sums/ are not shifted: guard them like the deltas",
            self.tag,
        )
        return shifted(measurement, template, self.secret.scales)


def read_secret(config: Config) -> Secret | None:
    """The secret that [blinding] names, if any. No message shows what its file holds."""
    path = config.blinding.seed_file
    if path is None:
        if not config.has_default("blinding.template"):
            raise LyapxError("blinding.template is set, but with no blinding.seed_file nothing is blinded")
        return None
    try:
        seed = path.read_bytes().strip()
    except OSError as error:
        raise LyapxError(f"blinding.seed_file: cannot read {path}: {error.strerror}") from None
    if len(seed) < MIN_SEED_LENGTH or len(set(seed)) < MIN_DIFFERENT_CHARACTERS:
        raise LyapxError(
            f"blinding.seed_file: the seed in {path} could be guessed. It needs {MIN_SEED_LENGTH} or more "
            f"random characters. Make one with: {_MAKE_A_SEED}"
        )
    return Secret(seed, config.blinding.template)


def check_sideband(path: Path, tag: str, *, forest_tags: set[str], is_forest_shifted: bool) -> None:
    """Refuse a side band with this tag that is shifted, or that is from deltas with other tags."""
    if is_shifted(tag):
        raise LyapxError(
            f"{path} carries a secret shift, and subtracting it would undo the forest's. "
            "Measure the side band with no blinding.seed_file"
        )
    # picca tags the deltas of a side band as none, even where those of the forest are blind.
    if tag == "none" and is_forest_shifted:
        return
    if others := forest_tags - set(tag.split("+")):
        raise LyapxError(f"{path} has the blinding tag {tag!r}, but the deltas have {min(others)!r}")
