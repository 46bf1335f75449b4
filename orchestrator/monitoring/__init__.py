"""MQTT, alerts, metrics and the live page. They report, and never control."""
