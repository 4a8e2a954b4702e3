"""organism.yaml to frozen specs."""
