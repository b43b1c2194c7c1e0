"""Delta files as picca, QSOnic and LyaCoLoRe write them."""
