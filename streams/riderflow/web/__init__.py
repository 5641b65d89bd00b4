"""The console, the HTTP feed and webhooks."""
