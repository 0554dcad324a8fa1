name: napari-speckle
display_name: Speckle super-resolution
categories: [Image Processing, IO]
contributions:
  commands:
    - id: napari-speckle.read
      title: Open a TIFF stack with its pixel size
      python_name: napari_speckle._plugin.reader:get_reader
    - id: napari-speckle.read_foreign
      title: Open a microscope's own file with its pixel size
      python_name: napari_speckle._plugin.reader:get_foreign_reader
    - id: napari-speckle.write
      title: Save images as OME-TIFF with its report
      python_name: napari_speckle._plugin.writer:write_for_napari
    - id: napari-speckle.reconstruct
      title: Reconstruct a super-resolved image
      python_name: napari_speckle._plugin.reconstruct.widget:ReconstructWidget
    - id: napari-speckle.follow
      title: Show the image while the camera records
      python_name: napari_speckle._plugin.follow.widget:FollowWidget
    - id: napari-speckle.measure
      title: Measure brightness, widths and overlap in a result
      python_name: napari_speckle._plugin.measure.widget:MeasureWidget
    - id: napari-speckle.simulate
      title: Simulate speckle frames
      python_name: napari_speckle._plugin.simulate_widget:SimulateWidget
    - id: napari-speckle.moments
      title: Measure the moments of a stack
      python_name: napari_speckle._plugin.moments_widget:MomentsWidget
    - id: napari-speckle.plan
      title: Say what a set-up can resolve
      python_name: napari_speckle._plugin.plan_widget:PlanWidget
    - id: napari-speckle.sample_filaments
      title: Filaments (simulated)
      python_name: napari_speckle._plugin.sample_data:filaments
    - id: napari-speckle.sample_star
      title: Star (simulated)
      python_name: napari_speckle._plugin.sample_data:star
    - id: napari-speckle.sample_cell
      title: Cell (simulated)
      python_name: napari_speckle._plugin.sample_data:cell
    - id: napari-speckle.sample_chart
      title: Test chart (simulated)
      python_name: napari_speckle._plugin.sample_data:chart
    - id: napari-speckle.sample_z_stack
      title: Z-stack (simulated)
      python_name: napari_speckle._plugin.sample_data:z_stack
    - id: napari-speckle.sample_moving_cell
      title: Moving cell (simulated)
      python_name: napari_speckle._plugin.sample_data:moving_cell
    - id: napari-speckle.sample_living_cell
      title: Living cell (simulated)
      python_name: napari_speckle._plugin.sample_data:living_cell
    - id: napari-speckle.sample_bead_slide
      title: Bead slide in two colours (simulated)
      python_name: napari_speckle._plugin.sample_data:bead_slide
    - id: napari-speckle.sample_two_stains
      title: Two stains (simulated)
      python_name: napari_speckle._plugin.sample_data:two_stains
    - id: napari-speckle.sample_control_and_treated
      title: Control and treated (simulated)
      python_name: napari_speckle._plugin.sample_data:control_and_treated
    - id: napari-speckle.sample_volumes
      title: 3D filaments (simulated)
      python_name: napari_speckle._plugin.sample_data:volumes
    - id: napari-speckle.sample_coherent
      title: Coherent star (simulated)
      python_name: napari_speckle._plugin.sample_data:coherent
    - id: napari-speckle.sample_holograms
      title: Holograms of 3D beads (simulated)
      python_name: napari_speckle._plugin.sample_data:holograms
    - id: napari-speckle.sample_photoacoustic
      title: Photoacoustic vessels (simulated)
      python_name: napari_speckle._plugin.sample_data:photoacoustic
  readers:
    - command: napari-speckle.read
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.stk", "*.lsm", "*.companion.ome"]
    - command: napari-speckle.read_foreign
      accepts_directories: true
      filename_patterns:
        ["*.nd2", "*.czi", "*.lif", "*.dv", "*.r3d", "*.mrc", "*.mrcs", "*.ims", "*.zarr", "*.zarr.zip", "*.ozx",
         "*.h5", "*.hdf5", "*.hdf", "*.nwb", "*.nxs", "*.mat", "*.npz"]
  writers:
    - command: napari-speckle.write
      display_name: OME-TIFF with report
      layer_types: [image+]
      filename_extensions: [.ome.tif, .tif, .tiff]
  widgets:
    - command: napari-speckle.reconstruct
      display_name: Reconstruct
    - command: napari-speckle.follow
      display_name: Follow a recording
    - command: napari-speckle.measure
      display_name: Measure
    - command: napari-speckle.simulate
      display_name: Simulate
    - command: napari-speckle.moments
      display_name: Moments
    - command: napari-speckle.plan
      display_name: Plan
  sample_data:
    - command: napari-speckle.sample_filaments
      key: filaments
      display_name: Filaments (simulated)
    - command: napari-speckle.sample_star
      key: star
      display_name: Star (simulated)
    - command: napari-speckle.sample_cell
      key: cell
      display_name: Cell (simulated)
    - command: napari-speckle.sample_chart
      key: chart
      display_name: Test chart (simulated)
    - command: napari-speckle.sample_z_stack
      key: z_stack
      display_name: Z-stack (simulated)
    - command: napari-speckle.sample_moving_cell
      key: moving_cell
      display_name: Moving cell (simulated)
    - command: napari-speckle.sample_living_cell
      key: living_cell
      display_name: Living cell (simulated)
    - command: napari-speckle.sample_bead_slide
      key: bead_slide
      display_name: Bead slide in two colours (simulated)
    - command: napari-speckle.sample_two_stains
      key: two_stains
      display_name: Two stains (simulated)
    - command: napari-speckle.sample_control_and_treated
      key: control_and_treated
      display_name: Control and treated (simulated)
    - command: napari-speckle.sample_volumes
      key: volumes
      display_name: 3D filaments (simulated)
    - command: napari-speckle.sample_coherent
      key: coherent
      display_name: Coherent star (simulated)
    - command: napari-speckle.sample_holograms
      key: holograms
      display_name: Holograms of 3D beads (simulated)
    - command: napari-speckle.sample_photoacoustic
      key: photoacoustic
      display_name: Photoacoustic vessels (simulated)
