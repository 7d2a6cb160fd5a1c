"""What is computed: `equations`, put together for the `iterations`, with the `doubles` in closed form."""
