"""How a user of each library would solve a task. Each `call` gives a function to time."""
