"""What a reload changes, and what one would change."""
