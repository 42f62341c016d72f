"""The events that `-log_view` shows. PETSc needs all ranks to register them in one order."""

from firedrake.petsc import PETSc

BALANCE = PETSc.Log.Event("SamoaBalance")  # weighing, cutting, and taking up the new stretch
MOVE = PETSc.Log.Event("SamoaMove")  # the messages that carry cells to other ranks
EXCHANGE = PETSc.Log.Event("SamoaExchange")  # those for shared edges and vertices, with waiting
CHECKPOINT = PETSc.Log.Event("SamoaCheckpoint")
