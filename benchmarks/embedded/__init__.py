"""The car's exported filter on a Cortex-M4 in QEMU: `make test-embedded`."""
