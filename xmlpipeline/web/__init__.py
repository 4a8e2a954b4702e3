"""What an API is written with: routing, JSON bodies, WebSockets and event streams. It knows no organism."""
