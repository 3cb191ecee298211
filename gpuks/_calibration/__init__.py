"""Which method gives each test its p-value. The arithmetic is a backend's."""
