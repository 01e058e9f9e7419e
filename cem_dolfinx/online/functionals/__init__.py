"""Probes and fluxes as linear functionals, which a reduced space evaluates by itself."""
