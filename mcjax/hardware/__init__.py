"""The devices and processes that chains run on."""
