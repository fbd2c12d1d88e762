"""A verdict drawn: terminal, HTML, JUnit and Markdown."""
