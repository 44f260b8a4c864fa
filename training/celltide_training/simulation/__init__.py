"""Made-up networks: their traffic, their sites, their subscribers, and the files that they would write."""
