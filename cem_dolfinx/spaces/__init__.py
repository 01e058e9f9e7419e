"""The spaces that users hold: built once, offline, and then asked for solutions."""
