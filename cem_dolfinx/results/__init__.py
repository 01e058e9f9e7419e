"""The results of a run: its folder, its series of fields and its histories."""
