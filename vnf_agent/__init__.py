"""The agent, which runs functions beside Open vSwitch."""
