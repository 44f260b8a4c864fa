"""What only the checkpoints of earlier releases need."""
