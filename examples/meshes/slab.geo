// A floor of 18 x 12 m with a stair opening, on a wall at x = 0 and on nine columns.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 18, 12};
Rectangle(2) = {7.5, 7.5, 0, 3, 2.5, 0.4};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
For i In {0:2}
  For j In {0:2}
    Point(100 + 3 * i + j) = {6 + 5.5 * i, 1 + 5 * j, 0};
  EndFor
EndFor
Point{100:108} In Surface{3};
MeshSize{:} = 0.6;
MeshSize{100:108} = 0.15;
Physical Surface("slab") = {3};
Physical Curve("wall") = {Curve In BoundingBox{-0.1, -0.1, -0.1, 0.1, 12.1, 0.1}};
Physical Point("columns") = {100:108};
