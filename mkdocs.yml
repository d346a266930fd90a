site_name: torchtr
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/site.py]
exclude_docs: "*.py\n__pycache__"
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_", "!^extra_repr$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

nav:
  - Start here:
      - torchtr: index.md
      - Coming from TensorLy: from-tensorly.md
  - Store:
      - encoding.md
      - methods.md
      - large-data.md
  - Fill:
      - completion.md
  - Shrink a network:
      - models.md
      - saving-models.md
      - layers.md
  - Reference:
      - api.md
      - command-line.md
      - files.md
      - formats.md
      - encoded-format.md
  - How it works:
      - benchmarks.md
      - paper.md
      - architecture.md
      - contributing.md
