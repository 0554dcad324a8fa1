name: napari-speckle
display_name: Speckle super-resolution
categories: [Image Processing, IO]
contributions:
  commands:
    - id: napari-speckle.read
      title: Open a TIFF stack with its pixel size
      python_name: napari_speckle._plugin.reader:get_reader
    - id: napari-speckle.write
      title: Save an image as OME-TIFF with its report
      python_name: napari_speckle._plugin.writer:write_image
  readers:
    - command: napari-speckle.read
      accepts_directories: true
      filename_patterns: ["*.tif", "*.tiff", "*.TIF", "*.TIFF", "*.btf", "*.tf8", "*.stk", "*.lsm"]
  writers:
    - command: napari-speckle.write
      display_name: OME-TIFF with report
      layer_types: [image]
      filename_extensions: [.ome.tif, .tif, .tiff]
