"""What comes before any estimate: anomalies, channels, and the alignment of further frames."""
