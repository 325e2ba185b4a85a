"""From a table as people save it to arrays of readings in time order."""
