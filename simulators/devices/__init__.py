"""PMUs and smart meters with their errors and faults. Each kind implements `interface.Devices`."""
