"""Folders, files and tests that `pytest -m "not slow"` leaves out, by how their ids begin.

A single test can also carry `@pytest.mark.slow` itself.
"""

SLOW = (
    # They start other processes, or servers.
    "test_docs.py::test_examples_run",
    "test_layers.py::test_small_jobs",
    "external/*::test_files_are_read_on_a_cluster",
    "run/test_cluster.py",
    "run/test_shared_state.py",
    "run/test_soak.py",
    "run/test_stopping.py",
    "store/test_object_store.py",
    "store/*::test_isolation",
    # They compile kernels.
    "pickfreeze/test_fast_path.py",
    "pickfreeze/test_kernels.py::test_compiled",
    # They need large samples, or draw many cases.
    "papers/",
    "refinement/test_growth.py",
    "decoding/*::test_any_labels_come_back",
    "design/*::test_actual_values_are_used",
    "external/*::test_any_box_of_any_layout",
    "models/*::test_exact_indices_are_what_sampling",
    "parsing/test_layouts.py",
    "pickfreeze/*::test_every_estimator_converges",
    "pickfreeze/*::test_pure_noise",
    "pickfreeze/test_invariance.py",
    "reduce/test_wide_chunks.py",
    "design/*::test_45000_draws",
    "design/*::test_samples_nest",
    "emulator/*::test_a_real_model",
    "emulator/*::test_many_members",
    "emulator/*::test_twin_experiments",
    "emulator/*::test_the_forecast_and",
    "emulator/*::test_what_goes_to_a_worker",
    "emulator/*::test_shapley_intervals",
    "design/*::test_optimised_trajectories_lie",
    "plot/test_maps.py",
    "plot/test_pictures.py",
    # They fill many stores.
    "cli/",
    "external/test_collection.py",
    "run/test_calling.py",
    "reduce/test_under_way.py",
    "run/test_giving_up.py",
    "store/test_shards.py",
    "store/*::test_a_damaged",
    "store/test_store.py",
)
