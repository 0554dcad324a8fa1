# The recipe for conda-forge. As it stands it builds this checkout:
#     rattler-build build --recipe conda --channel conda-forge --output-dir build/conda
# At a release, .ci/release.py points it at the published sdist, and adds the addresses.
schema_version: 1

context:
  version: "0.1.0"

package:
  name: napari-speckle
  version: ${{ version }}

source:
  path: ..

build:
  number: 0
  skip: match(python, "<3.11")
  script:
    - if: win
      then: set "CC=clang"
    - python -m pip install . -vv --no-deps --no-build-isolation
  python:
    entry_points:
      - napari-speckle = napari_speckle._cli:main

requirements:
  build:
    - ${{ compiler("c") }}
    - if: win
      then: clang
  host:
    - python
    - pip
    - setuptools >=77
  run:
    - python
    - cloudpickle >=3.0
    - dask-core >=2024.8
    - h5py >=3.11
    - hdf5plugin >=5.0
    - imagecodecs >=2024.6.1
    - imageio-ffmpeg >=0.5.1
    - lazy-loader >=0.4
    - loky >=3.5.6
    - magicgui >=0.10
    - matplotlib-base >=3.9
    - mrc >=0.3.1
    - napari-base >=0.6.2
    - nd2 >=0.10.3
    - numpy >=2.0,!=2.1.0,!=2.1.1
    - pillow >=10.4
    - platformdirs >=4.3
    - psutil >=5.9
    - qtpy >=2.4
    - scikit-image >=0.24
    - scipy >=1.14
    - superqt >=0.7
    - threadpoolctl >=3.5
    - tifffile >=2026.3.3
    - tqdm >=4.66
    - zarr >=3.1

tests:
  - python:
      imports:
        - napari_speckle
      pip_check: true
  - script:
      - python -c "from napari_speckle._kernels import library; assert library.compiled"
      - npe2 validate napari-speckle
      - napari-speckle simulate -o stack.ome.tif --shape 32 32 --na 1.49 --emission-nm 520
      - napari-speckle reconstruct stack.ome.tif -o result.ome.tif --method variance

about:
  summary: Double a microscope's resolution from frames lit by unknown speckle, with no tuning
  license: BSD-3-Clause
  license_file: LICENSE
