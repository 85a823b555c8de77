// A chip under a finned cooler, in millimetres. The cells shrink towards the chip.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 40, 30, 5};
For fin In {0:3}
  Box(2 + fin) = {12 * fin, 0, 5, 4, 30, 20};
EndFor
BooleanUnion(10) = {Volume{1}; Delete;}{Volume{2:5}; Delete;};
Cylinder(11) = {20, 15, -2, 0, 0, 2, 6};
Coherence;
Physical Volume("cooler") = {10};
Physical Volume("chip") = {11};
Physical Surface("air") = {Abs(CombinedBoundary{Volume{10, 11};})};
Field[1] = MathEval;
Field[1].F = "0.11 + 0.0235 * Sqrt((x - 20)^2 + (y - 15)^2 + z^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
