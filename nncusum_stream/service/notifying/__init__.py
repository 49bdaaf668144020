"""This package forwards the alarms topic to webhooks, Alertmanager, chat, mail and pagers."""
