"""All that exists only for the files and the settings of earlier releases. A new run needs none of it."""
