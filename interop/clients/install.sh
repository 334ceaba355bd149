#!/usr/bin/env bash
# Puts the clients for Python, Node.js and Java, and the Python linters, in .tools. It needs what ../install.sh installs.
set -euo pipefail
cd "$(dirname "$0")"

missing=()
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
command -v npm >/dev/null || missing+=(nodejs npm)
if [ "${#missing[@]}" -gt 0 ]; then
  as_root=(env DEBIAN_FRONTEND=noninteractive)
  [ "$(id -u)" -eq 0 ] || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update
  "${as_root[@]}" apt-get install -y --no-install-recommends "${missing[@]}"
fi
[ -x .tools/bin/pip ] || python3 -m venv .tools

mkdir -p .tools/node
cp package.json .tools/node
npm install --prefix .tools/node --silent --ignore-scripts --no-audit --no-fund &
installing=$!

.tools/bin/pip install --quiet --disable-pip-version-check --no-compile --requirement requirements.txt

mvn --batch-mode --quiet org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy \
  -Dartifact=org.postgresql:postgresql:42.7.13 -DoutputDirectory="$PWD/.tools" -Dmdep.stripVersion -Dmdep.overWriteReleases
wait "$installing"
