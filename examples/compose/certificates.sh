#!/bin/sh
# Makes the study's authority, and puts each site's kit in its volume. It is safe to run again.
set -eu
[ -e /state/authority.json ] || cokg-server init /state --host coordinator
for volume in /sites/*; do
    [ -e "$volume/site.kit" ] ||
        cokg-server invite /state "${volume##*/}" --out "$volume/site.kit" --replace
done
chown -R 10001:10001 /state /sites/*
chmod 700 /state /sites/*
