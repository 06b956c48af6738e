"""The release number, kept apart so that packaging reads it without importing anything."""

VERSION = "0.1.0"
