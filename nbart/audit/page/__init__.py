"""An audit as a web page."""
