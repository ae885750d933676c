"""Building blocks that the algorithms, the simulator and live experiments share. Private."""
