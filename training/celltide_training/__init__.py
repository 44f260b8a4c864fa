"""Training, the models, graphs, clusters and the simulator. Importing this needs only numpy."""
