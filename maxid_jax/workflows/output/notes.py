from maxid_jax.analysis.output.notes import Notes as Notes
