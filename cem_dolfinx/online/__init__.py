"""The online stage: the reduced system, steady solves, time steps and error control."""
