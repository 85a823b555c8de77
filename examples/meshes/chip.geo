// A quarter of a chip under a heat sink, in millimetres. Mesh it with: gmsh -3 chip.geo
// The two volumes are not fragmented, so their meshes do not match where they touch.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 20, 20, 4};
For fin In {0:2}
  Box(2 + fin) = {2.8 + 7.6 * fin, 0, 4, 2, 20, 15};
EndFor
BooleanUnion(10) = {Volume{1}; Delete;}{Volume{2:4}; Delete;};
Box(11) = {0, 0, -0.8, 7, 7, 0.8};
Physical Volume("sink") = {10};
Physical Volume("chip") = {11};
e = 1e-3;
x_plane() = Surface In BoundingBox{-e, -1, -1, e, 21, 20};
y_plane() = Surface In BoundingBox{-1, -e, -1, 21, e, 20};
underside() = Surface In BoundingBox{-1, -1, -1, 21, 21, e};
air() = Abs(Boundary{Volume{10};});
air() -= {x_plane(), y_plane(), underside()};
Physical Surface("symmetry") = {x_plane(), y_plane()};
Physical Surface("air") = {air()};
Physical Point("centre") = Point In BoundingBox{-e, -e, -0.8 - e, e, e, -0.8 + e};
MeshSize{PointsOf{Volume{10};}} = 3;
MeshSize{Point In BoundingBox{-e, -e, -e, e, e, 4 + e}} = 0.9;
MeshSize{PointsOf{Volume{11};}} = 0.7;
