"""From a config file to a folder of results, for any experiment."""
