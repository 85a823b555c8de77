// A heat sink with four fins, in millimetres. Mesh it with: gmsh -3 heat_sink.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 40, 30, 5};
For fin In {0:3}
  Box(2 + fin) = {12 * fin, 0, 5, 4, 30, 20};
EndFor
BooleanUnion(10) = {Volume{1}; Delete;}{Volume{2:5}; Delete;};
Physical Volume("aluminium") = {10};
base() = Surface In BoundingBox{-1, -1, -1, 41, 31, 1};
rest() = Abs(Boundary{Volume{10};});
rest() -= base();
Physical Surface("base") = {base()};
Physical Surface("air") = {rest()};
Mesh.MeshSizeMax = 3;
