"""What methods share: ranking, pools, archives, thresholds and refits."""
