"""The exports: metrics, the JSON routes and the live page. They read snapshots only."""
