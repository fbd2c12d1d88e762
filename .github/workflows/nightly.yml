name: Nightly stress

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  stress:
    uses: ./.github/workflows/gate.yml
    with:
      name: stress
      suite: stress
      filter: hardened
