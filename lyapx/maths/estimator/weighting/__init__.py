"""From one forest's δ to u = Rᵗ C⁻¹ δ and W = Rᵗ C⁻¹ R."""
