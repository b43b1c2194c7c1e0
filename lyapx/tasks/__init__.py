"""What the commands do besides the four stages: mocks, inspection, fits, null tests, sums and exports."""
