site_name: jaxcs
site_description: Fit rhythms when time is measured with error.
site_dir: build/site
use_directory_urls: false  # so that the built pages also open from disk

theme:
  name: readthedocs  # it ships with MkDocs
  highlightjs: false  # or each page would fetch a script from the network
  navigation_depth: 3
extra_css:
  - site.css

exclude_docs: |
  *.py
  __pycache__/

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - codehilite:
      guess_lang: false
      noclasses: true
  - toc:
      permalink: true
      toc_depth: 3

nav:
  - Start: index.md
  - Which options do I need?: options.md
  - Worked studies:
      - guide/diets.md
      - guide/blood.md
      - guide/brain.md
      - guide/new-model.md
  - Fitting a study:
      - inputs.md
      - offsets.md
      - changes.md
      - results.md
      - figures.md
      - periods.md
      - planning.md
  - New losses and models:
      - losses.md
      - curves.md
      - models.md
  - How it works, and how well:
      - method.md
      - calibration.md
      - performance.md
      - reproduction.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - glossary.md
      - upgrading.md
      - code.md
