"""The events that `-log_view` shows. PETSc needs all ranks to register them in one order."""

from firedrake.petsc import PETSc

BALANCE = PETSc.Log.Event("SamoaBalance")  # computing loads, repartitioning, and setting up again
MOVE = PETSc.Log.Event("SamoaMove")  # the messages that carry cells to other ranks
EXCHANGE = PETSc.Log.Event("SamoaExchange")  # messages on shared edges and vertices, with waiting
CHECKPOINT = PETSc.Log.Event("SamoaCheckpoint")
