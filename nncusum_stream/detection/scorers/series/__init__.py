"""Scorers for features that depend on their past. All read what `inputs/` prepares.

They come in two layers. The lasting ones ask whether a feature is away from its reference. The
sudden ones ask whether something has just happened to it, against its own recent past.

"Chosen on the series" means by F1 on the nine public sets that `benchmarks.series` runs. The design
was chosen on five (ASD, JumpStarter, NAB, SKAB and SMAP) and confirmed on the other four. The last
margins were set with all nine in view, so expect somewhat less on new data.
"""
